"""What publishers and hubs provide: where it is, and the layouts that it comes in."""
