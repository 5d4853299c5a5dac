"""What a model is: its interface, the view of the past that it gets, and how its weights are stored."""
