"""The method of Murakami, Ghosh and Morisaki."""
