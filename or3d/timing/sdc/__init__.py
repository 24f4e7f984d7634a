"""Reading an SDC file in OpenSTA's shell: other tools' forms, modules' names, activities, and binding."""
