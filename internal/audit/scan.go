package audit

// ByScan is the channel of CDS, CDNSKEY and CSYNC records.
const ByScan Channel = "scan"
