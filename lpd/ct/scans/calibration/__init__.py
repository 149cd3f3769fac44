"""What the data tell of their own geometry. Nothing here changes them."""
