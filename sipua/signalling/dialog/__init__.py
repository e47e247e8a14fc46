"""One dialog of a call, and the requests within it: re-INVITE, UPDATE, INFO, REFER and BYE."""
