from msifs.app.cli import main

main(prog_name="msifs")
