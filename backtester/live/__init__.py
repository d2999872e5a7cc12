"""The evening batch and its scheduler."""
