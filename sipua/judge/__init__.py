"""Plain facts about a call, and the rules that judge them. Nothing here knows of captures."""
