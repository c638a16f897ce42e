"""One module for each method of drawing edges."""
