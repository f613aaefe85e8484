"""Getting CmdStan, and compiling Stan programs into the cache."""
