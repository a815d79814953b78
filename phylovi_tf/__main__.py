"""`python -m phylovi_tf` is the `phylovi-tf` command."""

from phylovi_tf.cli import main

if __name__ == "__main__":
    main(prog_name="phylovi-tf")
