// A graph comes from outside. ATen's public operators check their arguments, but those that only
// PyTorch itself is meant to call trust them, and crash on wrong ones.
#include "engine/admission.h"

#include <algorithm>

namespace rex {
namespace {

// These reach files or the terminal, or change where a tensor points.
constexpr std::string_view kNotComputing[] = {"from_file", "save", "_print",
                                              "set",       "set_", "set_data"};

// Parts of the names of those that serve training, one back end, or tensors that Rex does not have.
constexpr std::string_view kInternalMarks[] = {
    "backward",  "_jvp",         "sparse",           "nested",
    "quantized", "quantize_per", "qparams",          "fbgemm",
    "cudnn",     "miopen",       "mkldnn",           "slow_conv",
    "thnn_",     "batch_norm_",  "fused_moving_avg", "segment_reduce",
};

// The internal operators that torch.export and its decompositions write into graphs.
constexpr std::string_view kExported[] = {
    "_adaptive_avg_pool2d",
    "_adaptive_avg_pool3d",
    "_assert_async",
    "_assert_scalar",
    "_batch_norm_no_update",
    "_cdist_forward",
    "_conj",
    "_convolution",
    "_embedding_bag",
    "_embedding_bag_forward_only",
    "_euclidean_dist",
    "_fft_c2c",
    "_fft_c2r",
    "_fft_r2c",
    "_functional_assert_async",
    "_grouped_mm",
    "_int_mm",
    "_is_all_true",
    "_is_any_true",
    "_linalg_check_errors",
    "_linalg_det",
    "_linalg_eigh",
    "_linalg_slogdet",
    "_linalg_solve_ex",
    "_linalg_svd",
    "_local_scalar_dense",
    "_log_softmax",
    "_make_dep_token",
    "_native_batch_norm_legit",
    "_native_batch_norm_legit_functional",
    "_native_batch_norm_legit_no_training",
    "_native_multi_head_attention",
    "_pdist_forward",
    "_prelu_kernel",
    "_safe_softmax",
    "_scaled_dot_product_attention_math",
    "_scaled_dot_product_flash_attention_for_cpu",
    "_shape_as_tensor",
    "_softmax",
    "_to_copy",
    "_transformer_encoder_layer_fwd",
    "_trilinear",
    "_unique2",
    "_unsafe_index",
    "_unsafe_index_put",
    "_unsafe_masked_index",
    "_unsafe_view",
    "_upsample_bicubic2d_aa",
    "_upsample_bilinear2d_aa",
    "_upsample_nearest_exact1d",
    "_upsample_nearest_exact2d",
    "_upsample_nearest_exact3d",
    "_weight_norm",
    "_weight_norm_interface",
};

bool isIn(const auto& names, std::string_view name) {
  return std::ranges::find(names, name) != std::end(names);
}

bool isInternal(std::string_view name, std::string_view overload) {
  // One of Python's own operators, such as __and__.
  if (name.starts_with("__")) return false;
  const bool fillsOutputs = overload.find("out") != overload.npos;
  if (name.starts_with('_')) return fillsOutputs || !isIn(kExported, name);
  if (name.starts_with("native_") || name == "range") {
    return fillsOutputs || name.ends_with("backward");
  }
  if (name.starts_with("fake_quantize_")) return name.ends_with("backward");
  return std::ranges::any_of(kInternalMarks,
                             [&](std::string_view mark) { return name.find(mark) != name.npos; });
}

}  // namespace

std::string_view refusalOf(std::string_view name, std::string_view overload) {
  constexpr std::string_view kAten = "aten::";
  if (name.starts_with("rex::")) return {};
  if (!name.starts_with(kAten) || isIn(kNotComputing, name.substr(kAten.size()))) {
    return "a graph may call only operators that compute";
  }
  if (!isInternal(name.substr(kAten.size()), overload)) return {};
  return "it is internal to PyTorch, and does not check its arguments. Use a public operator";
}

}  // namespace rex
