"""The object and pixel-wise phases together, as Bardsley has them."""
