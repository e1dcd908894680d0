"""The store: compiled programs, kept on disk for the next process. Only `compiling` uses it.

`keys` names a program by all that it depends on, `executables` turns it into bytes and back, and
`files` keeps those bytes. The store only ever saves time: after any failure the caller compiles.
"""
