"""Matrix functions and their gradients. Leading axes are batch axes throughout."""
