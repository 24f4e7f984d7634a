# Print the Python that has or3d installed. run_3d.py, tcl/or3d.tcl and the makefile all ask here.

if [ -n "${OR3D_PYTHON:-}" ]; then
  command -v "$OR3D_PYTHON" && exit 0
  echo "OR3D_PYTHON is $OR3D_PYTHON, which is not an executable" >&2
  exit 2
fi

root=$(dirname "$(dirname "$(readlink -f "$0")")")
on_path=$(command -v or3d) && on_path=$(dirname "$(readlink -f "$on_path")")

# A checkout's own venv; the installation that holds this file as share/or3d; the active venv; the PATH.
for bin in "$root/.venv/bin" "${root%/share/or3d}/bin" "${VIRTUAL_ENV:-$root}/bin" "$on_path"; do
  if [ -x "$bin/or3d" ]; then
    # After `pip install --user` there is no Python beside the command.
    command -v "$bin/python3" || command -v python3
    exit
  fi
done

echo "cannot find or3d's Python environment: run \`make setup\` in the checkout, or set OR3D_PYTHON to its python" >&2
exit 2
