"""Read a balancer's access log: when each request went to which backend, and how long it stayed."""
