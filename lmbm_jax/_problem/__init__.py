"""The user's input, checked and put into the form that the method takes."""
