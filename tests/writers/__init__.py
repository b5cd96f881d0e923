"""Write files of every format from its description alone: nothing here imports msifs."""
