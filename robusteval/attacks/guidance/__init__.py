"""What an attacker can work out on public networks alone: features, a taught head, and gradients of both."""
