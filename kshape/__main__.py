from kshape._cli import run

run()
