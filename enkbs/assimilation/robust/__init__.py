"""The default scheme: the loop that propagates, observes and regresses, and its inflation."""
