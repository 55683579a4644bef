"""An analysis in words, in pictures, and as a page with its JSON."""
