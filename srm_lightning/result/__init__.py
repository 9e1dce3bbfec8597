"""The frozen answer, and how it is stored."""
