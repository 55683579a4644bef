"""The live view: a Bokeh page, in a process of its own."""
