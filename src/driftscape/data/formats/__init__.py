"""The readers, one for each format. ``recognise`` chooses between them."""
