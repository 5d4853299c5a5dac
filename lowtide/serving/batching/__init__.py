"""How single pieces of work become batches: on the way out of a caller, and on the way into a model."""
