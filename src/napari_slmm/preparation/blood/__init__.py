"""From blood samples to the input function."""
