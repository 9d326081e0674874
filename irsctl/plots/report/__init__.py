"""The report on a run: `facts` are drawn by the `*_charts` modules, and `page` sets them as HTML."""
