"""Plain facts about a call, and the rules that judge them. A call may be captured or live."""
