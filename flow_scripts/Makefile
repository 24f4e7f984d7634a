# 3D targets for an unmodified OpenROAD-flow-scripts (ORFS). See docs/orfs.md.
#
#   make -f flow_scripts/Makefile FLOW_HOME=<ORFS>/flow DESIGN_CONFIG=<config.mk> TARGET
#
# TARGET is place_3d, partition_3d, finish_3d, evaluate_3d or clean_3d.

or3d_scripts := $(realpath $(dir $(lastword $(MAKEFILE_LIST))))

ifeq ($(wildcard $(FLOW_HOME)/scripts/variables.mk),)
  $(error Set FLOW_HOME to the flow folder of an ORFS checkout, the one with its Makefile and scripts)
endif

# Without an OpenROAD of ORFS's own, take the one on the PATH, or else or3d's launcher.
ifeq ($(OPENROAD_EXE)$(wildcard $(FLOW_HOME)/../tools/install/OpenROAD/bin/openroad),)
  export OPENROAD_EXE := $(or $(shell command -v openroad),$(dir $(shell sh $(or3d_scripts)/find_python.sh))openroad)
endif

include $(FLOW_HOME)/Makefile

# The first command of ORFS's that the wheel is known to lack, from October 2025. A sub-make (do-...) keeps quiet.
ifneq ($(shell head -c 256 "$$(command -v $(OPENROAD_EXE))" 2>/dev/null | grep -as 'Written by .or3d setup'),)
  ifneq ($(if $(filter do-%,$(MAKECMDGOALS)),,$(shell grep -ls all_pins_placed $(FLOW_HOME)/scripts/*.tcl)),)
    $(warning this ORFS is too new for $(OPENROAD_EXE), the PyPI wheel of September 2025, so its steps may fail: \
      set OPENROAD_EXE to a native openroad, or check out ORFS commit 4daf733)
  endif
endif

D2D_INPUT ?= 3_place.odb
# A platform that or3d does not bundle is derived from the design. d2d.tcl finds the density, the halo and the padding.
D2D_PLATFORM ?= $(if $(wildcard $(or3d_scripts)/../platforms/$(PLATFORM)/platform.toml),$(PLATFORM))
D2D_THREADS ?= $(NUM_CORES)
D2D_LIB ?= $(LIB_FILES)
D2D_SDC ?= $(RESULTS_DIR)/2_floorplan.sdc

or3d_variables := $(sort $(filter D2D_%,$(.VARIABLES)))
export $(or3d_variables)

# A result is stale when a setting changes, wherever it was set, or a file that one names. Threads do not count.
or3d_watched := $(filter-out D2D_THREADS,$(or3d_variables)) PLACE_DENSITY PLACE_DENSITY_LB_ADDON MACRO_PLACE_HALO \
  CELL_PAD_IN_SITES_GLOBAL_PLACEMENT CELL_PAD_IN_SITES_DETAIL_PLACEMENT
or3d_settings := $(strip $(foreach name,$(or3d_watched),$(name)=$($(name))))
or3d_words := $(foreach name,$(or3d_variables),$($(name))) $(D2D_PLATFORM:%=%/platform.toml)
or3d_files := $(foreach word,$(wildcard $(or3d_words)),$(if $(wildcard $(word)/.),,$(word)))

# ORFS's flow.sh keeps the log, the times and the metrics of a step. It names a script relative to its own.
or3d_script := $(shell realpath --relative-to=$(SCRIPTS_DIR) $(or3d_scripts))/d2d

.PHONY: or3d_changed

# A file that holds the text of the variable $(2), and is written again only when that changes. $(1) is the job.
# Without strip, make 4.3 now and then leaves the file's last newline on what it reads.
define or3d_remember
$(OBJECTS_DIR)/$(1)_3d.settings: $(if $(subst x$($(2)),,x$(strip $(file <$(OBJECTS_DIR)/$(1)_3d.settings))),or3d_changed)
	@mkdir -p $$(@D)
	@printf '%s\n' '$$(subst ','\'',$$($(2)))' > $$@
endef

# $(1) is place or partition.
define or3d_step
.PHONY: $(1)_3d
$(1)_3d: $(REPORTS_DIR)/3_$(1)_3d.html

$(call or3d_remember,$(1),or3d_settings)

$(RESULTS_DIR)/3_$(1)_3d/metrics.json: $(RESULTS_DIR)/$(D2D_INPUT) $(RESULTS_DIR)/2_floorplan.sdc \
		$(OBJECTS_DIR)/$(1)_3d.settings $(or3d_files)
	OR3D_JOB=$(1) $(SCRIPTS_DIR)/flow.sh 3_$(1)_3d $(or3d_script)

$(REPORTS_DIR)/3_$(1)_3d.html: $(RESULTS_DIR)/3_$(1)_3d/metrics.json
	@mkdir -p $$(@D)
	cp $$(<D)/report.html $$@
endef

$(eval $(call or3d_step,place))
$(eval $(call or3d_step,partition))

# What only finishing reads is named FINISH_3D_..., so that changing it does not place the design again.
FINISH_3D_RCX_RULES ?= $(RCX_RULES)
FINISH_3D_DONT_USE ?= $(DONT_USE_CELLS)
FINISH_3D_SETUP_MARGIN ?= $(SETUP_SLACK_MARGIN)
FINISH_3D_HOLD_MARGIN ?= $(HOLD_SLACK_MARGIN)
FINISH_3D_ESTIMATE ?= 0
FINISH_3D_KEEP_PLACEMENT ?= 0
FINISH_3D_COMPARE_2D ?= 0
FINISH_3D_COMPARE_ONE_DIE ?= 0
FINISH_3D_CORNERS ?= $(CORNERS)
FINISH_3D_MIXED_CORNERS ?=
FINISH_3D_DIE_MISMATCH ?=
FINISH_3D_FILLERS ?= $(FILL_CELLS)
FINISH_3D_DIODE ?=
FINISH_3D_TIE_HIGH ?= $(TIEHI_CELL_AND_PORT)
FINISH_3D_TIE_LOW ?= $(TIELO_CELL_AND_PORT)
FINISH_3D_CDL ?= $(if $(D2D_PLATFORM),,$(wildcard $(CDL_FILE)))
FINISH_3D_GDS ?= $(GDSOAS_FILES)
FINISH_3D_LAYER_MAP ?= $(or $(GDS_LAYER_MAP),$(KLAYOUT_TECH_FILE))
FINISH_3D_GDS_ALLOW_EMPTY ?= $(GDS_ALLOW_EMPTY)
FINISH_3D_FILL_RULES ?= $(if $(filter 1,$(USE_FILL)),$(FILL_CONFIG))
or3d_finish_variables := $(sort $(filter FINISH_3D_%,$(.VARIABLES)))
export $(or3d_finish_variables)
or3d_finish_settings := $(strip $(foreach name,$(or3d_finish_variables),$(name)=$($(name))))

.PHONY: finish_3d
finish_3d: $(REPORTS_DIR)/6_finish_3d.html

$(eval $(call or3d_remember,finish,or3d_finish_settings))

# The report is copied only after a clean run. So with violations left, the files stay and the target is not done.
$(REPORTS_DIR)/6_finish_3d.html: $(RESULTS_DIR)/3_place_3d/metrics.json $(OBJECTS_DIR)/finish_3d.settings \
		$(wildcard $(FINISH_3D_RCX_RULES) $(FINISH_3D_CDL) $(FINISH_3D_GDS) $(FINISH_3D_LAYER_MAP) $(FINISH_3D_FILL_RULES)) \
		$(if $(wildcard $(RESULTS_DIR)/6_finish_3d/metrics.json),,or3d_changed)
	@rm -f $@
	$(SCRIPTS_DIR)/flow.sh 6_finish_3d $(dir $(or3d_script))finish
	@mkdir -p $(@D)
	cp $(RESULTS_DIR)/6_finish_3d/report.html $@

# Times the finished stack again. What is empty stays as it was in finish_3d, and nothing is finished anew.
EVALUATE_3D_SDC ?=
EVALUATE_3D_CORNERS ?=
EVALUATE_3D_MIXED_CORNERS ?=
EVALUATE_3D_DIE_MISMATCH ?=
export $(filter EVALUATE_3D_%,$(.VARIABLES))

.PHONY: evaluate_3d
evaluate_3d:
	$(SCRIPTS_DIR)/flow.sh 6_evaluate_3d $(dir $(or3d_script))evaluate

.PHONY: clean_3d clean_finish_3d
clean_finish_3d:
	rm -rf $(RESULTS_DIR)/6_finish_3d $(OBJECTS_DIR)/finish_3d.settings $(LOG_DIR)/6_finish_3d.* $(REPORTS_DIR)/6_finish_3d.* \
		$(LOG_DIR)/6_evaluate_3d.*

clean_3d: clean_finish_3d
	rm -rf $(foreach job,place partition,$(RESULTS_DIR)/3_$(job)_3d $(OBJECTS_DIR)/$(job)_3d.settings \
		$(LOG_DIR)/3_$(job)_3d.* $(REPORTS_DIR)/3_$(job)_3d.*)

clean_place: clean_3d
