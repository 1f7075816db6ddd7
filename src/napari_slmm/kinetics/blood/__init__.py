"""From blood samples to the input function of a plasma model."""
