"""The checks of `lowtide doctor`: one file for each thing that it looks at."""
