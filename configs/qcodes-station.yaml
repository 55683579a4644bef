# A QCoDeS Station for qcodes.toml. The addresses are placeholders, and a dry run contacts none.
# Each initial_value is set when the instrument is opened: check the levels against your setup.
instruments:
  awg:
    type: qcodes.instrument_drivers.tektronix.TektronixAWG5014
    address: TCPIP0::awg.invalid::inst0::INSTR
    init:
      timeout: 10  # seconds. The driver's own 180 would be the wait for each lost reply
    parameters:
      ch1.amp: {initial_value: 0.5}
      ch2.amp: {initial_value: 0.5}
      ch1.m1.high: {initial_value: 2}  # into 50 ohms: a TTL input sees up to twice that
      ch1.m1.low: {initial_value: 0}

  source:  # above 12.75 GHz with an SGU100A, which the SGS100A controls
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    address: TCPIP0::source.invalid::inst0::INSTR
    init:
      timeout: 2
    parameters:
      power: {initial_value: -30}
      IQ_state: {initial_value: true}  # before the output, or it would drive without pause
      status: {initial_value: true}

  dmm:
    type: qcodes.instrument_drivers.Keysight.Keysight34465A
    address: TCPIP0::dmm.invalid::inst0::INSTR
    init:
      timeout: 2
    parameters:
      range: {initial_value: 1}
      autozero: {initial_value: "OFF"}
      aperture_time: {initial_value: 20.0e-6}
      trigger.delay: {initial_value: 0}
