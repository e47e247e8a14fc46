"""SIP's transports and DNS, and the transactions that run over them."""
