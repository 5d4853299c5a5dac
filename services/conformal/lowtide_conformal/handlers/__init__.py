"""The RPCs: each converts, calls and converts back."""
