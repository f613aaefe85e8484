"""From a file of any format to a table or to shapes, with nothing yet interpreted."""
