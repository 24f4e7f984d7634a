# A database of ORFS's as DEF, which every OpenROAD and the scorers can read.
read_db $database
write_def $target
