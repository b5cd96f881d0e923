"""Tables with a row for each pixel: its position, and a column for each m/z."""
