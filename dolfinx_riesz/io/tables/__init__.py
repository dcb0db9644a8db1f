"""Tables from text files, workbooks and layers of points, and the observations in them."""
