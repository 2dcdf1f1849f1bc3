# As `signed`, with fewer knots: in two dimensions there are many more weights to learn.
defaults:
  - signed

knots: 8
