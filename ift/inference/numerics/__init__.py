"""Linear algebra, Newton's method and compiled kernels. Nothing here knows of ODEs."""
