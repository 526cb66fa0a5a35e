"""The scripts that hpcbpx is compared with. Each reads its first argument and writes /C to its second."""
