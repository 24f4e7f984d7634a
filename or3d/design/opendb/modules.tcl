# The modules of the loaded block, as lines of words between tabs. See modules.py, which reads them.
#
# The wheel cannot list a module's pins through OpenDB, so their names come from OpenSTA, after `read_db -hier`.

namespace eval or3d_modules {
  proc items { iterator } {
    set found {}
    while { [$iterator has_next] } { lappend found [$iterator next] }
    $iterator finish
    return $found
  }

  # The line for a wire comes before the first that names it.
  proc wire { wire } {
    upvar lines lines seen seen
    if { $wire ne "NULL" && ![info exists seen($wire)] } {
      set seen($wire) 1
      lappend lines "wire\t$wire\t[odb::dbModNet_getParent $wire]\t[odb::dbModNet_getName $wire]"
    }
    return $wire
  }

  proc listing { block } {
    set lines [list "module\t[$block getTopModule]\t"]
    foreach instance [$block getModInsts] {
      lappend lines "module\t[$instance getMaster]\t[$instance getHierarchicalName]"
    }
    set waiting [list [sta::top_instance]]
    for { set k 0 } { $k < [llength $waiting] } { incr k } {
      foreach child [items [[lindex $waiting $k] child_iterator]] {
        if { [sta::Instance_is_leaf $child] } { continue }
        if { [set module [$block findModule [[$child cell] name]]] eq "NULL" } { continue }
        lappend waiting $child
        foreach pin [items [$child pin_iterator]] {
          set name [sta::Pin_port_name $pin]
          if { [set port [$module findModBTerm $name]] eq "NULL" || [$port isBusPort] } { continue }
          set inner [wire [$port getModNet]]
          set outer [$port getParentModITerm]
          if { $outer ne "NULL" } { set outer [wire [$outer getModNet]] }
          # The bits of a bus have no direction of their own.
          if { [regexp {^(.*[^\\])\[-?\d+\]$} $name -> bus] && [$module findModBTerm $bus] ne "NULL" } {
            set port [$module findModBTerm $bus]
          }
          lappend lines "pin\t$module\t$name\t[$port getIoType]\t$inner\t$outer"
        }
      }
    }
    foreach net [expr { [array size seen] ? [$block getNets] : {} }] {
      set iterms [odb::dbNet_getITerms $net]
      set bterms [odb::dbNet_getBTerms $net]
      set inside [lmap iterm $iterms { wire [odb::dbITerm_getModNet $iterm] }]
      set outside [lmap bterm $bterms { wire [odb::dbBTerm_getModNet $bterm] }]
      if { [lsearch -not -exact [concat $inside $outside] NULL] < 0 } { continue }
      set name [odb::dbNet_getName $net]
      foreach iterm $iterms wire $inside {
        set cell [odb::dbITerm_getInst $iterm]
        set pin "[$cell getName]\t[[odb::dbITerm_getMTerm $iterm] getName]\t[odb::dbITerm_getIoType $iterm]"
        lappend lines "terminal\t$wire\t[$cell getModule]\t$pin\t$name"
      }
      foreach bterm $bterms wire $outside {
        lappend lines "terminal\t$wire\t[$block getTopModule]\t\t[$bterm getName]\t[$bterm getIoType]\t$name"
      }
    }
    return [join $lines \n]
  }
}
