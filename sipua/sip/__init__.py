"""SIP messages, transactions, dialogs and digest authentication (RFC 3261), without I/O."""
