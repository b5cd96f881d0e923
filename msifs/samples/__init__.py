"""Datasets side by side: their joint ions and their joint table."""
