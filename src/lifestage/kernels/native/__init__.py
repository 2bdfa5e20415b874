"""The native back end: each loop nest of a plan becomes LLVM vector code."""
