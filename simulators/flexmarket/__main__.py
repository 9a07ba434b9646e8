from flexmarket.cli import app

app(prog_name="flexmarket")
