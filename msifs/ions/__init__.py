"""Which windows stand for a dataset's ions: its picked peaks, its targets, or an m/z that was asked for."""
