"""What lies behind ``@kernel``: the levels, the compiler, the cache and compiling ahead."""
