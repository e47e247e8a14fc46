"""Real peers and servers, in network namespaces with NATs and no route out."""
