from experiments.runner import parse

if __name__ == "__main__":
    arguments, topics = parse("experiments", "Rerun the papers' experiments into tables and figures.")
    for name, module in topics.items():
        (arguments.out / name).mkdir(parents=True, exist_ok=True)
        module.run(arguments.out / name, arguments.quick)
