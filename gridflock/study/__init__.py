"""`gridflock study`: the case studies of Chen, Zhao and Li, with each claim put to a test."""
