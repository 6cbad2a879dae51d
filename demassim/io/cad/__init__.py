"""LandXML and DXF, in which surveyors and designers exchange surfaces."""
