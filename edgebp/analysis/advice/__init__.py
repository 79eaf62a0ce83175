"""Where meters should go: to make a grid observable, to check the others, and to sharpen it."""
