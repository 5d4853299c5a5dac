"""What the conformal service keeps."""
