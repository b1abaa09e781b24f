"""Section 6 of Wu, Wen, Green, Li and Maskell (arXiv 2012.08848), rerun with jenkf's methods."""
