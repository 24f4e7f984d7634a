// Sixteen bytes of SRAM behind registers, and the sum of the bytes that are read while `add` is high.
module scratchpad (
    input clk, reset, write, add,
    input [3:0] address,
    input [7:0] data,
    output reg [7:0] sum
);
  reg writing, adding, resetting, clearing;
  reg [3:0] at;
  reg [7:0] written;
  wire [7:0] word;
  wire sum_clk;

  always @(posedge clk) {writing, adding, resetting, at, written} <= {write, add, reset, address, data};
  always @(posedge clk) clearing <= resetting;

  DEMO_SRAM_16X8 memory (.CLK(clk), .WE(writing), .A(at), .D(written), .Q(word));
  DEMO_ICG gate (.CLK(clk), .EN(adding | clearing), .Y(sum_clk));

  always @(posedge sum_clk) sum <= clearing ? 8'd0 : sum + word;
endmodule
