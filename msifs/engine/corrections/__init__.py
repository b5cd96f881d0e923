"""What options do to a block before it is summed. A new correction is a `Step`, listed in `chain.py`."""
