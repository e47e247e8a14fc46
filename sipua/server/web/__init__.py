"""What the routes are made of: guards, routing, bodies, WebSockets and the OpenAPI document."""
